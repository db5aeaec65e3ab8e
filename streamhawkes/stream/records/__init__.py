"""Records: the fields that there are, and the last stage of a processor, which fills them in."""

from streamhawkes.stream.records._carried import Carried
from streamhawkes.stream.records._fields import Fields, every_field, field_names
from streamhawkes.stream.records._recorder import Outcome, Recorder
from streamhawkes.stream.records._records import RecordPiece, Records
