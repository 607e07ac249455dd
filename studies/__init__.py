"""The simulation studies behind the pages in nbs/studies. Run one with ``python -m studies NAME``."""
