# At a stall, start again from fresh weights. The better run is the result.
kind: restart
patience: 300
