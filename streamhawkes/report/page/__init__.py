"""FACE."""

from streamhawkes.report.page._write import write_report
