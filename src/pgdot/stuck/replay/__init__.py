"""Call a training step once more than the user does, and leave no trace of that *extra call*.

``undo.py`` records what a call writes and puts it back. ``shadow.py`` makes such a call on a copy
of the run, which ``snapshot.py`` holds. The real call is never watched and never rewound.
"""
