from degas_zmq.cli import main

main()
