// What the test page loads: the vendors' own browser SDKs.
import { UnleashClient } from "unleash-proxy-client";
import * as LD3 from "launchdarkly-js-client-sdk";
import * as LD4 from "@launchdarkly/js-client-sdk";

Object.assign(window, {
  UnleashClient,
  LD3,
  LD4,
  show: (value) => (document.getElementById("shown").textContent = JSON.stringify(value)),
});
