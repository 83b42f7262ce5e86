_target_: deep_narrow.build
depth: 16
width: 8
