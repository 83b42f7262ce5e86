"""What the presets in ``conf/experiment/plateau`` name. They are written as plug-ins are."""
