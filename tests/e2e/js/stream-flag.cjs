// Unleash's Node SDK in streaming mode. Prints a flag's state on each change.  URL KEY FLAG
const { Unleash, InMemStorageProvider } = require("unleash-client");

const [url, key, flag] = process.argv.slice(2);
const sdk = new Unleash({
  url,
  appName: "node-app",
  customHeaders: { Authorization: key },
  experimentalMode: { type: "streaming" },
  storageProvider: new InMemStorageProvider(),
  metricsInterval: 200,
});
sdk.on("changed", () => console.log(sdk.isEnabled(flag)));
sdk.on("error", console.error);
setTimeout(() => process.exit(1), 300_000);
