"""Online EM under renewal immigration, in blocks. It borrows the E-step and M-step of the fit."""

from streamhawkes.learn.online.renewal._law import RenewalLaw as block_law
