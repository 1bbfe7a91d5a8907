# An embedded Ray on this machine's cores, confined to loopback.
address: local
