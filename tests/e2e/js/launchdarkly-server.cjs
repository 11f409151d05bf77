// LaunchDarkly's Node server SDK. For each line of input, a user's key, it prints that user's results.
//   fdv2 URL | daemon REDIS_PORT PREFIX
const readline = require("node:readline");
const { init, basicLogger } = require("@launchdarkly/node-server-sdk");
const { RedisBigSegmentStore, RedisFeatureStore } = require("@launchdarkly/node-server-sdk-redis");

const [mode, address, prefix] = process.argv.slice(2);

function fdv2Options() {
  const dataSource = { dataSourceOptionsType: "standard", streamInitialReconnectDelay: 0.1 };
  return { baseUri: address, streamUri: address, eventsUri: address, dataSystem: { dataSource } };
}

function daemonOptions() {
  const store = { redisOpts: { host: "127.0.0.1", port: Number(address) }, prefix, cacheTTL: 0 };
  const nowhere = "http://127.0.0.1:9";
  return {
    baseUri: nowhere,
    streamUri: nowhere,
    eventsUri: nowhere,
    useLdd: true,
    featureStore: RedisFeatureStore(store),
    bigSegments: { store: RedisBigSegmentStore(store), userCacheTime: 0.01, statusPollInterval: 0.1 },
  };
}

async function main() {
  const sdk = init("server", {
    ...{ fdv2: fdv2Options, daemon: daemonOptions }[mode](),
    sendEvents: false,
    diagnosticOptOut: true,
    logger: basicLogger({ level: "none" }),
  });
  await sdk.waitForInitialization({ timeout: 60 });

  for await (const key of readline.createInterface({ input: process.stdin })) {
    const state = await sdk.allFlagsState({ kind: "user", key }, { withReasons: true });
    const results = {};
    for (const [name, value] of Object.entries(state.allValues())) {
      results[name] = { value, reason: state.getFlagReason(name) };
    }
    console.log(JSON.stringify(results));
  }
  process.exit(0);
}

main();
