"""Why the loss is flat: watch a few steps, and try each suspected cause's cure on a copy.

``causes`` has the checks, by group. They ask for experiments, which ``on_request.py``
runs for ``pgdot.diagnose``, and ``escape/at_stall.py`` beside the user's own training.
"""
