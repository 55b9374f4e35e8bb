"""R's numbers. make.R, beside this file, holds the calls that made them."""

import json
from pathlib import Path

R = json.loads(Path(__file__).with_name("r.json").read_text())
