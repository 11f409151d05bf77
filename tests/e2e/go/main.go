// Prints a flag's value through one of the real Go SDKs, once at the start and then on each change.
//
//	go-sdks unleash|launchdarkly|ofrep URL KEY FLAG
//
// The default that each SDK is given is true. It ends when its standard input does.
//
//	go-sdks launchdarkly-fdv2 URL KEY ""
//
// This one prints all the results of each user whose key is given on a line of standard input.
package main

import (
	"bufio"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"log"
	"net/http"
	"os"
	"time"

	unleash "github.com/Unleash/unleash-go-sdk/v6"
	unleashcontext "github.com/Unleash/unleash-go-sdk/v6/context"
	"github.com/launchdarkly/go-sdk-common/v3/ldcontext"
	ld "github.com/launchdarkly/go-server-sdk/v7"
	"github.com/launchdarkly/go-server-sdk/v7/ldcomponents"
	"github.com/open-feature/go-sdk-contrib/providers/ofrep"
	"github.com/open-feature/go-sdk/openfeature"
)

const interval = 50 * time.Millisecond

func main() {
	sdk, url, key, flag := os.Args[1], os.Args[2], os.Args[3], os.Args[4]
	if sdk == "launchdarkly-fdv2" {
		answerOnFDv2(url, key)
		return
	}

	watchers := map[string]func(url, key, flag string){
		"unleash":      watchUnleash,
		"launchdarkly": watchLaunchDarkly,
		"ofrep":        watchOFREP,
	}
	go watchers[sdk](url, key, flag)
	_, _ = io.Copy(io.Discard, os.Stdin)
}

func watchUnleash(url, key, flag string) {
	client, err := unleash.NewClient(
		unleash.WithUrl(url+"/api"),
		unleash.WithAppName("go-app"),
		unleash.WithCustomHeaders(http.Header{"Authorization": {key}}),
		unleash.WithRefreshInterval(interval),
		unleash.WithMetricsInterval(interval),
		unleash.WithListener(&unleash.NoopListener{}),
	)
	check(err)
	client.WaitForReady()

	fallback := true
	options := unleash.FeatureOptions{Ctx: unleashcontext.Context{UserId: "u1"}, Fallback: &fallback}
	printChanges(func() bool { return client.IsEnabled(flag, options) })
}

// It prints only what the SDK's own listener is told, which depends on the flag's version.
func watchLaunchDarkly(url, key, flag string) {
	config := ld.Config{
		ServiceEndpoints: ldcomponents.RelayProxyEndpoints(url),
		Events:           ldcomponents.SendEvents().FlushInterval(interval),
		DiagnosticOptOut: true,
	}
	client, err := ld.MakeCustomClient(key, config, time.Minute)
	check(err)

	changes := client.GetFlagTracker().AddFlagChangeListener()
	for {
		value, err := client.BoolVariation(flag, ldcontext.New("u1"), true)
		check(err)
		fmt.Println(value)
		<-changes
	}
}

func answerOnFDv2(url, key string) {
	config := ld.Config{
		ServiceEndpoints: ldcomponents.RelayProxyEndpoints(url),
		DataSystem:       ldcomponents.DataSystem().WithRelayProxyEndpoints(url).Default(),
		Events:           ldcomponents.NoEvents(),
		Logging:          ldcomponents.NoLogging(),
		DiagnosticOptOut: true,
	}
	client, err := ld.MakeCustomClient(key, config, time.Minute)
	check(err)

	for users := bufio.NewScanner(os.Stdin); users.Scan(); {
		results := map[string]map[string]any{}
		for name, value := range client.AllFlagsState(ldcontext.New(users.Text())).ToValuesMap() {
			results[name] = map[string]any{"value": value}
		}
		check(json.NewEncoder(os.Stdout).Encode(results))
	}
}

func watchOFREP(url, key, flag string) {
	check(openfeature.SetProviderAndWait(ofrep.NewProvider(url, ofrep.WithApiKeyAuth(key))))
	client := openfeature.NewClient("go-app")

	user := openfeature.NewEvaluationContext("u1", nil)
	printChanges(func() bool {
		value, err := client.BooleanValue(context.Background(), flag, true, user)
		check(err)
		return value
	})
}

func printChanges(evaluate func() bool) {
	last := evaluate()
	fmt.Println(last)
	for range time.Tick(interval) {
		if value := evaluate(); value != last {
			last = value
			fmt.Println(value)
		}
	}
}

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}
