"""The report: figures and verdicts about results, in one web page."""
