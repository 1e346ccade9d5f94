"""The release number."""

VERSION = "0.2.0"
# Of `summary.json` and of all other JSON that the commands write.
SUMMARY_FORMAT = 1
