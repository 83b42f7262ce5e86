"""The models, data and functions of the plateau study, named in ``conf/experiment/plateau``."""
