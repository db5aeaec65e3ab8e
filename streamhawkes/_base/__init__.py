"""What every package uses: errors, checks, aliases, safe writes, lazy faces, pickles, notebooks.

It touches nothing else in the project.
"""

from typing import TYPE_CHECKING

from streamhawkes._base._faces import family_module, offer_lazily

if TYPE_CHECKING:
    from streamhawkes._base._checks import (
        Seconds,
        duration,
        finite_number,
        generator,
        length_of_time,
        positive_time,
        whole_number,
    )
    from streamhawkes._base._concurrency import one_thread_at_a_time, refuse_if_forked
    from streamhawkes._base._errors import (
        EventLimitError,
        InputError,
        ModelError,
        StreamHawkesError,
        counted,
        printable,
        require_choice,
    )
    from streamhawkes._base._files import (
        atomic_write,
        check_writable,
        file_identity,
        sync_file,
        sync_folder,
    )
    from streamhawkes._base._memory import check_memory
    from streamhawkes._base._notebook import Shown, shown_progress
    from streamhawkes._base._old_pickles import open_old_pickles
    from streamhawkes._base._pickles import ByPublicName, pickle_by_public_name
    from streamhawkes._base._types import Arrays, Floats, Ints, Seed, Ties, nested, part_of, record

offer_lazily(__name__)
