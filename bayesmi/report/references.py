"""The sources of the methods, numbered in the order in which they are cited."""

SOURCES = {
    "aalen": "Aalen OO, Johansen S. An empirical transition matrix for non-homogeneous Markov "
    "chains based on censored observations. Scand J Stat 1978;5:141–50.",
    "andersen": "Andersen PK, Gill RD. Cox's regression model for counting processes: a large "
    "sample study. Ann Stat 1982;10:1100–20.",
    "barnard": "Barnard J, Rubin DB. Small-sample degrees of freedom with multiple imputation. "
    "Biometrika 1999;86:948–55.",
    "bartlett": "Bartlett JW, Seaman SR, White IR, Carpenter JR. Multiple imputation of covariates "
    "by fully conditional specification: accommodating the substantive model. Stat Methods Med "
    "Res 2015;24:462–87.",
    "binder": "Binder DA. Fitting Cox's proportional hazards models from survey data. Biometrika "
    "1992;79:139–47.",
    "bonneville": "Bonneville EF, Beyersmann J, Keogh RH, et al. Multiple imputation of missing "
    "covariates when using the Fine–Gray model. arXiv:2405.16602, 2024.",
    "cox": "Cox DR. Regression models and life-tables. J R Stat Soc Series B 1972;34:187–220.",
    "breslow": "Breslow N. Covariance analysis of censored survival data. Biometrics "
    "1974;30:89–99.",
    "efron": "Efron B. The efficiency of Cox's likelihood function for censored data. J Am Stat "
    "Assoc 1977;72:557–65.",
    "erler": "Erler NS, Rizopoulos D, van Rosmalen J, et al. Dealing with missing covariates in "
    "epidemiologic studies: a comparison between multiple imputation and a full Bayesian "
    "approach. Stat Med 2016;35:2955–74.",
    "exact": "Gail MH, Lubin JH, Rubinstein LV. Likelihood calculations for matched case-control "
    "studies and survival studies with tied death times. Biometrika 1981;68:703–7.",
    "fine": "Fine JP, Gray RJ. A proportional hazards model for the subdistribution of a competing "
    "risk. J Am Stat Assoc 1999;94:496–509.",
    "grambsch": "Grambsch PM, Therneau TM. Proportional hazards tests and diagnostics based on "
    "weighted residuals. Biometrika 1994;81:515–26.",
    "hippel": "von Hippel PT. How many imputations do you need? A two-stage calculation using a "
    "quadratic rule. Sociol Methods Res 2020;49:699–718.",
    "hsu": "Hsu CH, Yu M. Cox regression analysis with missing covariates via nonparametric "
    "multiple imputation. Stat Methods Med Res 2019;28:1676–88.",
    "kaplan": "Kaplan EL, Meier P. Nonparametric estimation from incomplete observations. J Am "
    "Stat Assoc 1958;53:457–81.",
    "keogh": "Keogh RH, Morris TP. Multiple imputation in Cox regression when there are "
    "time-varying effects of covariates. Stat Med 2018;37:3661–78.",
    "keogh-bartlett": "Keogh RH, Bartlett JW. Measurement error as a missing data problem. "
    "arXiv:1910.06443, 2019.",
    "li": "Li KH, Raghunathan TE, Rubin DB. Large-sample significance levels from multiply imputed "
    "data using moment-based statistics and an F reference distribution. J Am Stat Assoc "
    "1991;86:1065–73.",
    "leyrat": "Leyrat C, Seaman SR, White IR, et al. Propensity score analysis with partially "
    "observed covariates: how should multiple imputation be used? Stat Methods Med Res "
    "2019;28:3–19.",
    "lin": "Lin DY, Wei LJ. The robust inference for the Cox proportional hazards model. J Am Stat "
    "Assoc 1989;84:1074–8.",
    "lin-ying": "Lin DY, Ying Z. Cox regression with incomplete covariate measurements. J Am Stat "
    "Assoc 1993;88:1341–9.",
    "mclernon": "McLernon DJ, Giardiello D, Van Calster B, et al. Assessing performance and "
    "clinical usefulness in prediction models with survival outcomes: practical guidance for Cox "
    "proportional hazards models. Ann Intern Med 2023;176:105–14.",
    "prentice": "Prentice RL. A case-cohort design for epidemiologic cohort studies and disease "
    "prevention trials. Biometrika 1986;73:1–11.",
    "ripatti": "Ripatti S, Palmgren J. Estimation of multivariate frailty models using penalized "
    "partial likelihood. Biometrics 2000;56:1016–22.",
    "rubin": "Rubin DB. Multiple Imputation for Nonresponse in Surveys. New York: Wiley, 1987.",
    "schemper": "Schemper M, Smith TL. A note on quantifying follow-up in studies of failure time. "
    "Control Clin Trials 1996;17:343–6.",
    "sterne": "Sterne JAC, White IR, Carlin JB, et al. Multiple imputation for missing data in "
    "epidemiological and clinical research: potential and pitfalls. BMJ 2009;338:b2393.",
    "tripod": "Collins GS, Moons KGM, Dhiman P, et al. TRIPOD+AI statement: updated guidance for "
    "reporting clinical prediction models that use regression or machine learning methods. BMJ "
    "2024;385:e078378.",
    "white": "White IR, Royston P. Imputing missing covariate values for the Cox model. Stat Med "
    "2009;28:1982–98.",
}


class Bibliography:
    def __init__(self) -> None:
        self._numbers: dict[str, int] = {}

    def cite(self, key: str) -> str:
        return f"[{self._numbers.setdefault(key, len(self._numbers) + 1)}]"

    @property
    def entries(self) -> list[str]:
        return [SOURCES[key] for key in self._numbers]
