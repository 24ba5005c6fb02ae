package agent

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os/exec"
	"strings"
	"time"

	"github.com/headroom-metering/headroom/internal/agents/command"
	"github.com/headroom-metering/headroom/services/agent/internal/child"
)

// runHooks carries out commands one at a time, so that a lift never overtakes its throttle.
func (a *agent) runHooks(ctx context.Context) {
	for pause := time.Duration(0); a.commanded.Wait(ctx, pause) == nil; pause = a.config.Heartbeat {
		c, err := a.state.start()
		if c != nil {
			state, detail := a.runHook(context.WithoutCancel(ctx), *c)
			a.log.Info("command", "kind", c.Kind, "account", c.Account, "id", c.ID, "outcome", state, "detail", detail)
			err = a.state.finish(state, detail, time.Now())
			a.checkIn.Notify()
		}
		if err != nil {
			a.log.Error("can't record a command's progress", "error", err)
		}
	}
}

func (a *agent) runHook(ctx context.Context, c command.Command) (state command.State, detail string) {
	argv := a.config.Hooks[c.Hook()]
	if len(argv) == 0 {
		return command.Skipped, fmt.Sprintf("there is no %s hook", c.Hook())
	}
	input, err := json.Marshal(c)
	if err != nil {
		return command.Failed, err.Error()
	}
	ctx, cancel := context.WithTimeout(ctx, a.config.HookTimeout)
	defer cancel()
	hook := child.Command(ctx, argv)
	output := &child.Tail{}
	hook.Stdin = bytes.NewReader(append(input, '\n'))
	hook.Stdout = output
	hook.Stderr = output
	err = hook.Run()
	switch {
	case err == nil, errors.Is(err, exec.ErrWaitDelay): // it succeeded, and left something running
		return command.Done, output.String()
	case ctx.Err() != nil:
		err = fmt.Errorf("killed after %v", a.config.HookTimeout)
	}
	return command.Failed, strings.TrimSuffix(fmt.Sprintf("%v: %s", err, output), ": ")
}
