"""Writers of Excel, Parquet, Stata and SPSS files."""
