//go:build linux || darwin

package battery

import (
	"context"
	"fmt"
	"os/exec"
	"syscall"
	"time"
)

const helperTimeout = 4 * time.Second

// runHelper returns what a program prints, and gives up on it after helperTimeout.
func runHelper(ctx context.Context, name string, args ...string) ([]byte, error) {
	ctx, cancel := context.WithTimeout(ctx, helperTimeout)
	defer cancel()
	cmd := exec.CommandContext(ctx, name, args...)
	// End the whole process group: Termux's helper is a script, and the program
	// that hangs is its child.
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	cmd.Cancel = func() error { return syscall.Kill(-cmd.Process.Pid, syscall.SIGKILL) }
	cmd.WaitDelay = 200 * time.Millisecond // a surviving child may hold the pipe open
	out, err := cmd.Output()
	if err != nil && ctx.Err() != nil {
		return nil, fmt.Errorf("%s did not answer: %w", name, ctx.Err())
	}
	if err != nil {
		return nil, fmt.Errorf("%s: %w", name, err)
	}
	return out, nil
}
