# What each route takes and gives, for the OpenAPI description. A route takes the first entry with a
# pattern that its path matches.
#
#   query, query_without_body   names from `parameters`, below
#   body, reply, refusal        names from schemas.yaml
#   type                        the content type of a reply that is not JSON
#   status                      of a success, if that is not 200
#   etag                        whether it can answer 304
#   unready                     a probe's reply with 503

routes:
  # Unleash
  - paths: ["*/client/metrics"]
    body: UnleashUsage
    status: 2XX
  - paths: ["*/client/register"]
    body: UnleashRegistration
    status: 2XX
  - paths: [/api/client/metrics/bulk]
    body: UnleashBulkUsage
    status: 202
  - paths: [/api/client/metrics/edge]
    body: AnyObject
    status: 202
  - paths: [/api/frontend, /api/frontend/all, /api/proxy, /api/proxy/all, /proxy, /proxy/all]
    query: [flagNames, namePrefix, h]
    query_without_body: [userId, sessionId, appName, properties]
    body: UnleashRequest
    reply: UnleashToggles
    etag: true
  - paths: ["/api/frontend/features/*", "/api/proxy/features/*"]
    query: [h]
    query_without_body: [userId, sessionId, appName, properties]
    body: UnleashRequest
    reply: UnleashToggle
    etag: true
  - paths: ["*/client/features"]
    query: [project, namePrefix]
    reply: UnleashRules
    etag: true
  - paths: ["/api/client/features/*"]
    reply: UnleashFeature
    etag: true
  - paths: [/api/client/delta]
    query: [project, namePrefix]
    reply: UnleashDelta
    etag: true
  - paths: [/api/client/streaming]
    query: [project, namePrefix]
    type: text/event-stream
    description: Events whose data is an UnleashDelta
  - paths: [/edge/validate]
    body: UnleashTokens
    reply: UnleashValidTokens

  # LaunchDarkly
  - paths: ["/sdk/evalx/*", "/msdk/evalx/*"]
    query: [withReasons, flagNames, namePrefix, h]
    body: LaunchDarklyContext
    reply: LaunchDarklyResults
    etag: true
  - paths: ["/eval/*", "/meval*"]
    query: [withReasons, h]
    body: LaunchDarklyContext
    type: text/event-stream
    description: A ping on connecting, and whenever this context's results change
  - paths: ["/ping/*", /mping]
    type: text/event-stream
    description: A ping on connecting, and whenever a flag changes
  - paths: ["/sdk/goals/*"]
    reply: LaunchDarklyGoals
    etag: true
  - paths: [/all, /flags]
    type: text/event-stream
    description: A put event with all rules, and then patch and delete events
  - paths: [/sdk/latest-all]
    reply: LaunchDarklyRules
    etag: true
  - paths: [/sdk/flags]
    reply: LaunchDarklyItems
    etag: true
  - paths: ["/sdk/flags/*", "/sdk/segments/*"]
    reply: LaunchDarklyItem
    etag: true
  - paths: [/sdk/poll]
    query: [basis]
    reply: LaunchDarklyTransfer
  - paths: [/sdk/stream]
    query: [basis]
    type: text/event-stream
    description: The events of a LaunchDarklyTransfer, on connecting and after each change
  - paths: ["/sdk/poll/eval*"]
    query: [basis, withReasons, h]
    body: LaunchDarklyContext
    reply: LaunchDarklyTransfer
    etag: true
  - paths: ["/sdk/stream/eval*"]
    query: [basis, withReasons, h]
    body: LaunchDarklyContext
    type: text/event-stream
    description: The events of a LaunchDarklyTransfer, on connecting and after each change
  - paths: [/bulk, /diagnostic, "/mobile*", "/events/*"]
    body: LaunchDarklyEvents
    status: 202
  - paths: ["/a/*"]
    query: [d]
    type: image/gif

  # ConfigCat
  - paths: ["/api/*eval"]
    body: ConfigCatRequest
    reply: ConfigCatResult
    etag: true
  - paths: ["/api/*eval-all"]
    query: [flagNames, namePrefix, h]
    body: ConfigCatRequest
    reply: ConfigCatResults
    etag: true
  - paths: ["/api/*keys"]
    reply: ConfigCatKeys
    etag: true
  - paths: ["/api/*refresh", "/hook/*"]
  - paths: ["/sse/*"]
    type: text/event-stream
    description: Events whose data is a ConfigCatResult or, for eval-all, ConfigCatResults
  - paths: ["/configuration-files/*"]
    reply: ConfigCatRules
    etag: true

  # OpenFeature
  - paths: [/ofrep/v1/evaluate/flags]
    query: [flagNames, namePrefix, h]
    body: OpenFeatureRequest
    reply: OpenFeatureResults
    refusal: OpenFeatureRefusal
    etag: true
  - paths: ["/ofrep/v1/evaluate/flags/*"]
    query: [h]
    body: OpenFeatureRequest
    reply: OpenFeatureResult
    refusal: OpenFeatureRefusal
  - paths: [/changes]
    query: [flagNames, namePrefix, h]
    query_without_body: [userId, sessionId, properties]
    body: UnleashRequest
    type: text/event-stream
    description: 'Events whose data is {"type": "refetchEvaluation"}'
    refusal: OpenFeatureRefusal

  # Operations
  - paths: [/health, /internal-backstage/health]
    reply: Probe
  - paths: [/ready, /internal-backstage/ready]
    reply: Probe
    unready:
      description: Not ready, with the reason
      content: {application/json: {schema: {$ref: "#/components/schemas/Probe"}}}
  - paths: [/proxy/health]
    type: text/plain
    unready:
      description: Not ready, with the reason
      content: {text/plain: {schema: {type: string}}}
  - paths: [/status]
    reply: Status
  - paths: ["*/metrics", "*/prometheus"]
    type: text/plain
  - paths: [/admin/explain]
    body: Question
    reply: Answer
  - paths: [/admin/history]
    body: Question
    reply: ConsoleData
  - paths: ["/admin/*"]
    query: [environment]
    reply: ConsoleData
  - paths: [/internal-backstage/features]
    reply: UnleashRulesByEnvironment
  - paths: [/internal-backstage/tokens]
    reply: UnleashKnownTokens
  - paths: [/console]
    type: text/html
  - paths: [/console/console.css]
    type: text/css
  - paths: ["/console/*"]
    type: text/javascript
  - paths: [/openapi.json]
    reply: AnyObject

parameters:
  key:
    {name: key, in: path, required: true, schema: &text {type: string}, description: The SDK's key.}
  name:
    name: name
    in: path
    required: true
    schema: *text
    description: The name of the flag, segment or file.
  context:
    name: context
    in: path
    required: true
    schema: *text
    description: A LaunchDarklyContext, as JSON in base64url.
  data:
    name: data
    in: path
    required: true
    schema: *text
    description: A ConfigCatRequest, as JSON in base64url.

  userId: {name: userId, in: query, schema: *text}
  sessionId: {name: sessionId, in: query, schema: *text}
  appName: {name: appName, in: query, schema: *text}
  properties:
    name: properties
    in: query
    style: deepObject
    explode: true
    schema: {type: object, additionalProperties: *text}
    description: The user's other attributes, as properties[plan]=pro.
  flagNames:
    {name: flagNames, in: query, schema: *text, description: "Only these flags, with commas between."}
  namePrefix:
    {name: namePrefix, in: query, schema: *text, description: Only flags whose names start so.}
  project: {name: project, in: query, schema: *text, description: Only this project's flags.}
  h:
    name: h
    in: query
    schema: *text
    description: With secure_mode, the hex HMAC-SHA256 of the context's key.
  withReasons: {name: withReasons, in: query, schema: {type: boolean}}
  basis:
    {name: basis, in: query, schema: *text, description: The state that the last transfer ended with.}
  d: {name: d, in: query, schema: *text, description: "LaunchDarklyEvents, as JSON in base64url."}
  environment:
    {name: environment, in: query, schema: *text, description: Needed if there are several.}
