package config

import (
	"os"
	"os/user"
	"path/filepath"
	"runtime"
)

// systemFile is where a packaged service keeps its settings.
const systemFile = "/etc/hopcache/config.toml"

// DefaultFiles lists where [Load] looks for a file when none is named, in order.
func DefaultFiles() []string {
	var files []string
	if dir, err := os.UserConfigDir(); err == nil {
		files = append(files, filepath.Join(dir, "hopcache", "config.toml"))
	}
	if runtime.GOOS != "windows" {
		files = append(files, systemFile)
	}
	return files
}

// findFile returns the first default file that can be opened. The service's
// file is closed to ordinary users, since it may hold the key, and must not
// stop them from running a command; a user's own file is never passed over.
func findFile() string {
	for _, name := range DefaultFiles() {
		if name == systemFile {
			f, err := os.Open(name)
			if err != nil {
				continue
			}
			_ = f.Close()
		}
		if _, err := os.Stat(name); err == nil {
			return name
		}
	}
	return ""
}

// misnamed says what to do if Notepad has added its own ending to a file's
// name, which Windows then hides.
func misnamed(name string) (remedy string) {
	if _, err := os.Stat(name + ".txt"); err != nil {
		return ""
	}
	return "the file is called " + name + ".txt; take the .txt off its name"
}

// defaultDataDir is not the system's cache directory: that may be emptied at
// any time, and ours holds keys and pinned sites.
func defaultDataDir() string {
	variable, underHome := "XDG_STATE_HOME", ".local/state"
	switch runtime.GOOS {
	case "windows":
		variable, underHome = "LocalAppData", "AppData/Local"
	case "darwin":
		underHome = "Library/Application Support"
	}
	if dir := os.Getenv(variable); filepath.IsAbs(dir) {
		return filepath.Join(dir, "hopcache")
	}
	if home := homeDir(); home != "" {
		return filepath.Join(home, underHome, "hopcache")
	}
	return ""
}

func homeDir() string {
	if home, err := os.UserHomeDir(); err == nil {
		return home
	}
	if u, err := user.Current(); err == nil {
		return u.HomeDir
	}
	return ""
}
