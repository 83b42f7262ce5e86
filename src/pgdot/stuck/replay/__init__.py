"""Call a training step once more than the user does, and undo that *extra call*.

``undo.py`` records what a call writes and puts it back. ``shadow.py`` makes such a call on a copy
of the run, which ``snapshot.py`` holds. The real call is never watched and never rewound.

Undoing any Python at all has no end. The manual says what belongs in a step, and what does not gets
no further special case here.
"""
