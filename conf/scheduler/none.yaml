_target_: null  # or any scheduler; its other arguments are added with +
