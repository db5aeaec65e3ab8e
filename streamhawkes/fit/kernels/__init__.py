"""FACE."""

from typing import TYPE_CHECKING

from streamhawkes._base import offer_lazily

if TYPE_CHECKING:
    from streamhawkes.fit.kernels._forms import kernel_parts, order_of
    from streamhawkes.fit.kernels._part import KernelPart
    from streamhawkes.fit.kernels._shapes import (
        WEIGHT_LIMITS,
        ExpSumShape,
        OmoriShape,
        Shape,
        Terms,
        decay_limits,
    )

offer_lazily(__name__)
