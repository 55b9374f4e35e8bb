"""The Cox fit, with its predictions and checks. Start at ``fit``."""
