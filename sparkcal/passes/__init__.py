"""The two scoring passes: what each batch of rows is reduced to. Imports no pyspark."""
