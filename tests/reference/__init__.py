"""R's numbers. The R scripts beside this file hold the calls that made them."""

import json
from pathlib import Path

R = json.loads(Path(__file__).with_name("r.json").read_text())
ESTIMATES = json.loads(Path(__file__).with_name("estimates.json").read_text())
DESIGNS = json.loads(Path(__file__).with_name("designs.json").read_text())
FRAILTY = json.loads(Path(__file__).with_name("frailty.json").read_text())
PROGNOSIS = json.loads(Path(__file__).with_name("prognosis.json").read_text())
TREATMENT = json.loads(Path(__file__).with_name("treatment.json").read_text())
