# The workers of a run that has ended leave by themselves. Any others are ended here.
for _ in {1..100}; do ((status < 128)) && kill -0 "$workers" 2>/dev/null && sleep 0.1; done
kill "$workers" 2>/dev/null
