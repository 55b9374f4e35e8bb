"""Study designs, each recast as the plain cohort that an imputation method expects.

Start at ``recast``. docs/designs.md gives the reasons for each method.
"""
