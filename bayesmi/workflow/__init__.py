"""Internal: the calls that join several methods or several fits."""
