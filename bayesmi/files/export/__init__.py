"""Writers of Excel, Parquet, Feather, R, Stata and SPSS files."""
