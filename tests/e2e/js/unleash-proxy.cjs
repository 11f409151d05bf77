// Starts @unleash/proxy from its own variables, but on loopback: its command listens everywhere.
require("@unleash/proxy").createApp({}).listen(Number(process.env.PORT), "127.0.0.1");
