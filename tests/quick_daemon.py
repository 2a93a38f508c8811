"""Spark's Python daemon, without reading pyspark.zip again before each task: 0.13 s, thousands of times."""

import zipimport

from pyspark.daemon import manager

if __name__ == "__main__":
    zipimport.zipimporter.invalidate_caches = lambda _: None
    manager()
