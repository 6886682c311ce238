from degas_zmq.transports.local.threads import set_threads

# Before NumPy loads. Tests run side by side, and BLAS's idle threads spin on the others' cores.
set_threads(1)
