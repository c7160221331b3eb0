# Sourced by scripts/start and scripts/test, from the project's root. Leaves .venv ready to use.

UV_VERSION=0.13.15
DEBIAN_PACKAGES="xvfb xauth libgl1 libegl1 libgl1-mesa-dri libglib2.0-0 libdbus-1-3 libfontconfig1
fonts-dejavu-core libxkbcommon-x11-0 libxcb-cursor0 libxcb-icccm4 libxcb-keysyms1 libxcb-shape0
libgomp1"
FEDORA_PACKAGES="xorg-x11-server-Xvfb xorg-x11-xauth mesa-libGL mesa-libEGL mesa-dri-drivers glib2
dbus-libs fontconfig dejavu-sans-fonts libxkbcommon-x11 xcb-util-cursor xcb-util-wm
xcb-util-keysyms libgomp"

# Runs a command as root if that takes no password, or if someone is there to type it.
as_root() {
    if [ "$(id -u)" = 0 ]; then
        sh -c "$1"
    elif sudo -n true 2>/dev/null || { [ -t 0 ] && command -v sudo >/dev/null; }; then
        echo "Installing system libraries with sudo: $1"
        sudo sh -c "$1"
    else
        return 1
    fi
}

debian_has() {
    # Newer releases renamed some libraries with the suffix t64.
    dpkg-query -W -f '${db:Status-Status}\n' "$1" "$1t64" 2>/dev/null | grep -qx installed
}

# Qt's libraries and Xvfb. A failure is not fatal: the command line runs without them.
install_system_libraries() {
    [ "$(uname -s)" = Linux ] || return 0
    missing=
    if command -v apt-get >/dev/null; then
        for package in $DEBIAN_PACKAGES; do
            debian_has "$package" || missing="$missing $package"
        done
        install="apt-get update -qq; DEBIAN_FRONTEND=noninteractive apt-get install -qq -y"
        install="$install --no-install-recommends$missing"
    elif command -v dnf >/dev/null; then
        for package in $FEDORA_PACKAGES; do
            rpm -q "$package" >/dev/null || missing="$missing $package"
        done
        install="dnf install -y$missing"
    elif ! command -v Xvfb >/dev/null; then
        echo "The window and its tests need your system's equivalents of:" $DEBIAN_PACKAGES >&2
    fi
    if [ -n "$missing" ] && ! as_root "$install" >&2; then
        echo "The window and its tests need system libraries. Install them with:" >&2
        echo "    sudo sh -c '$install'" >&2
    fi
}

find_uv() {
    if uv --version >/dev/null 2>&1; then
        UV=uv
        return
    fi
    UV=.tools/bin/uv
    [ -x "$UV" ] && return
    echo "Installing uv into .tools/" >&2
    # Enterprise Linux 8 calls its Python 3.6 python3, and that is too old to install uv.
    for python in python3.14 python3.13 python3.12 python3.11 python3; do
        "$python" -c 'import ensurepip' 2>/dev/null && break
    done
    if "$python" -m venv .tools >/dev/null 2>&1; then
        .tools/bin/python -m pip install --quiet "uv==$UV_VERSION"
    elif ! python3 -m pip install --quiet --upgrade --target .tools "uv==$UV_VERSION"; then
        # Debian ships Python without venv's pip.
        if ! as_root "apt-get update -qq; apt-get install -qq -y python3-venv" >&2; then
            echo "Python 3.11+ with venv or pip is needed: sudo apt-get install python3-venv" >&2
            exit 1
        fi
        python3 -m venv --clear .tools
        .tools/bin/python -m pip install --quiet "uv==$UV_VERSION"
    fi
}

# Arguments go to uv sync. --inexact keeps whatever else the user has installed.
install_locked_packages() {
    find_uv
    # If Python may not keep bytecode, every start would take seconds longer.
    if [ -n "${PYTHONDONTWRITEBYTECODE:-}" ] && [ ! -d .venv ]; then
        set -- --compile-bytecode "$@"
    fi
    "$UV" sync --frozen --inexact "$@"
}
