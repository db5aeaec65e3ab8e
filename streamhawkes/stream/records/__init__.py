"""The fields of records and their alerts, from the steps that a bank of `keys` yields."""

from streamhawkes.stream.records._fields import Fields, Horizons, every_field, horizons_of
from streamhawkes.stream.records._made import Made, Records
from streamhawkes.stream.records._recorder import Outcome, Recorder
