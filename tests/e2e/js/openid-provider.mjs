// A real OpenID provider on loopback. POST /rotate gives it a new key, and /upgrade a user a new plan.
import { generateKeyPairSync } from "node:crypto";
import { createServer } from "node:http";
import Provider from "oidc-provider";
import MemoryAdapter from "oidc-provider/lib/adapters/memory_adapter.js";

const port = Number(process.argv[2]);
const issuer = `http://127.0.0.1:${port}`;
const upgraded = new Set();
let keys = [];
let handle;

function useKeys(newKeys) {
  keys = newKeys;
  handle = new Provider(issuer, {
    // One store for all, so that sessions outlast a change of keys.
    adapter: (model) => new MemoryAdapter(model),
    jwks: { keys },
    cookies: { keys: ["test"] },
    clients: [
      {
        client_id: "shop",
        token_endpoint_auth_method: "none",
        grant_types: ["authorization_code", "refresh_token"],
        redirect_uris: [`${issuer}/signed-in`],
      },
    ],
    claims: { openid: ["sub", "app_metadata"] },
    conformIdTokenClaims: false,
    issueRefreshToken: () => true,
    findAccount: (_, sub) => ({
      accountId: sub,
      claims: () => ({ sub, app_metadata: { plan: upgraded.has(sub) ? "pro" : "plus" } }),
    }),
  }).callback();
}

function newKey() {
  return generateKeyPairSync("rsa", { modulusLength: 2048 }).privateKey.export({ format: "jwk" });
}

// The first key signs, and the others are only published.
const controls = {
  "/rotate": () => useKeys([newKey(), ...keys]),
  "/retire": () => useKeys(keys.slice(0, 1)),
  "/upgrade": (query) => upgraded.add(query.get("user")),
  "/signed-in": () => {},
};

useKeys([newKey()]);
createServer((request, response) => {
  const url = new URL(request.url, issuer);
  if (!(url.pathname in controls)) return handle(request, response);
  controls[url.pathname](url.searchParams);
  response.end();
}).listen(port, "127.0.0.1");
