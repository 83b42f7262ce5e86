# ReDo (Sokar et al.): every so many steps, recycle the units whose mean activation is at most
# tau times that of their layer.
kind: redo
every: 1000
tau: 0.1
