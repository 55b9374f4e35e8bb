"""Each covariate's form and each hazard's added terms, chosen from the data before sampling."""
