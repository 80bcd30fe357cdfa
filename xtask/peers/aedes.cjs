// @ts-check
// The Aedes broker, which speaks only MQTT 3.1.1. Usage: aedes.cjs PORT

const { createServer } = require("node:net");
const { Aedes } = require("aedes");

Aedes.createBroker().then((broker) => {
  createServer(broker.handle).listen(Number(process.argv[2]), "127.0.0.1");
});
