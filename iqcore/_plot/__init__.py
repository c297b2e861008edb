"""The pictures. `spectra` and `runs` compute; the other modules only draw."""
