apiVersion: v2
name: flag-edge
description: A feature-flag edge proxy for Unleash, LaunchDarkly and ConfigCat
type: application
version: 0.1.0
appVersion: 0.1.0
