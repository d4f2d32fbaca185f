// The system packages, in both formats. The code in each is whatever its commands can load: see builder/contents.js.

/** Raise it to publish the same version of kbm again, as with a newer Node. A new version begins at 1. */
export const RELEASE = 1;
export const MAINTAINER = 'The kbm authors <packages@kbm.invalid>';

const UNITS = 'usr/lib/systemd/system';
const units = (...names) => Object.fromEntries(names.map((name) => [`${UNITS}/${name}`, `systemd/${name}`]));

const INITRAMFS = {
  'usr/lib/kbm/initramfs': 'packaging/initramfs/boot',
  'usr/share/kbm/initramfs/contents.sh': 'packaging/initramfs/contents.sh',
  'usr/share/kbm/initramfs/network': 'packaging/initramfs/initramfs-tools/network',
  'usr/share/initramfs-tools/hooks/kbm': 'packaging/initramfs/initramfs-tools/hook',
  ...Object.fromEntries(
    ['init-premount', 'local-top', 'init-bottom'].map((stage) => [
      `usr/share/initramfs-tools/scripts/${stage}/kbm`,
      `packaging/initramfs/initramfs-tools/${stage}`,
    ]),
  ),
  'usr/lib/dracut/modules.d/90kbm': 'packaging/initramfs/dracut',
};

/** It also gets the code that several packages share. All others depend on its exact version. */
export const COMMON = 'kbm-common';

/**
 * `files` leads from a path in the package to a file or folder of the checkout. `without` is code that the package
 * must not hold. `codeList` is where it lists its own code and the common code. rpmbuild finds the libraries that a
 * package needs by itself.
 */
export const PACKAGES = {
  [COMMON]: {
    summary: 'unattended boot for encrypted disks - kbmadm and shared files',
    description:
      'This package has kbmadm, which nodes and holders both use, the manual,\nand a private copy of Node.js.',
    commands: ['kbmadm'],
    files: { 'usr/share/doc/kbm-common/manual': 'docs' },
    without: /^src\/server\/|sqlite/i,
    deb: { Depends: ['libc6 (>= 2.28)', 'libgcc-s1', 'libstdc++6 (>= 6)', 'libpcsclite1'] },
  },
  'kbm-node': {
    summary: 'unattended boot for encrypted disks - node',
    description:
      'This package has kbmd, which opens the volumes of a machine at boot and\nkeeps them sealed to the right holders.',
    commands: ['kbmd'],
    files: {
      ...units('kbmd.service', 'kbmd.socket', 'kbmd-open.service'),
      [`${UNITS}/pcscd.socket.d/kbm.conf`]: 'systemd/pcscd-early.conf',
      [`${UNITS}/pcscd.service.d/kbm.conf`]: 'systemd/pcscd-early.conf',
      'usr/share/doc/kbm-node/examples/kbmd.json': 'systemd/kbmd.example.json',
      ...INITRAMFS,
    },
    codeList: 'usr/share/kbm/initramfs/code.list',
    folders: ['etc/kbm'],
    without: /^src\/server\/|sqlite/i,
    // From Debian 13, the part of systemd that reads crypttab is a package of its own.
    deb: { Depends: ['pcscd', 'libccid', 'cryptsetup (>= 2:2.6)'], Recommends: ['systemd-cryptsetup'] },
    rpm: { Requires: ['pcsc-lite', 'pcsc-lite-ccid', 'cryptsetup >= 2.6'] },
  },
  'kbm-server': {
    summary: 'unattended boot for encrypted disks - server',
    description:
      'This package has kbmapi, the server that keeps the PINs and recovery tokens\nof the cards, in SQLite or PostgreSQL.',
    commands: ['kbmapi'],
    files: {
      ...units('kbmapi.service', 'kbmapi-backup.service', 'kbmapi-backup.timer'),
      'usr/lib/sysusers.d/kbmapi.conf': 'systemd/kbmapi.sysusers',
      'usr/share/kbm/nginx': 'nginx',
      'usr/share/kbm/prometheus': 'prometheus',
    },
    deb: {
      Depends: ['libc6 (>= 2.34)', 'libgcc-s1', 'libstdc++6 (>= 11)', 'systemd | systemd-sysusers'],
      Suggests: ['kbm-tools'],
    },
    rpm: { 'Requires(post)': ['systemd'], Suggests: ['kbm-tools'] },
  },
  'kbm-tools': {
    summary: 'unattended boot for encrypted disks - operators and holders',
    description:
      'This package has kbmctl, which administers a server, and kbm-vcard, a virtual\ncard for trying things out. It brings kbmadm, with which holders answer.',
    commands: ['kbmctl', 'kbm-vcard'],
    // Only holders need a card reader.
    deb: { Recommends: ['pcscd', 'libccid'] },
    rpm: { Recommends: ['pcsc-lite', 'pcsc-lite-ccid'] },
  },
};

export const ABOUT = `kbm lets servers boot with encrypted disks and nobody at the console. The disk
key is sealed to a YubiKey whose PIN is kept on a server, and any N of M key
holders can recover a machine whose YubiKey is lost.`;
