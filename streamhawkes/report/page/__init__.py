"""The HTML page: its words, its tables, and the plots that it holds."""

from streamhawkes.report.page._write import html_of, write_report
