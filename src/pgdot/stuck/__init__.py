"""Experimental tools for stuck training: the diagnosis, ``PerturbOnPlateau``, and their study.

This package imports the rest of pgdot, which reaches it only through ``pgdot.experimental``.
"""
