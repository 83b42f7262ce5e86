_target_: convnet.build
width: 8
