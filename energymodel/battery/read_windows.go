package battery

import (
	"context"
	"fmt"
	"unsafe"

	"golang.org/x/sys/windows"
)

var getSystemPowerStatus = windows.NewLazySystemDLL("kernel32.dll").NewProc("GetSystemPowerStatus")

func read(context.Context) (float64, error) {
	if err := getSystemPowerStatus.Find(); err != nil {
		return 1, err
	}
	var status powerStatus
	if ok, _, err := getSystemPowerStatus.Call(uintptr(unsafe.Pointer(&status))); ok == 0 {
		return 1, fmt.Errorf("GetSystemPowerStatus: %w", err)
	}
	return status.level()
}
