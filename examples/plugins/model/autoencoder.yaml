_target_: autoencoder.build
code: 8
