// What the test page loads: the vendors' own browser SDKs.
import { UnleashClient } from "unleash-proxy-client";

Object.assign(window, {
  UnleashClient,
  show: (value) => (document.getElementById("shown").textContent = JSON.stringify(value)),
});
