"""The choice of a family and an order. It reaches the families only through their faces."""

from streamhawkes.fit.auto._choose import choose
