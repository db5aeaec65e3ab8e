"""Online EM under shot-noise immigration, in blocks. It smooths with the exact filter."""

from streamhawkes.learn.online.arma._law import ArmaLaw as block_law
