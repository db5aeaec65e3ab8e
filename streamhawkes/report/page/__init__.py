"""The HTML page: its words, its tables, and the plots that it holds; and a notebook's cards."""

from streamhawkes.report.page._notebook import card, overview
from streamhawkes.report.page._write import html_of, write_report
