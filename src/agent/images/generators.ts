// What differs between the two programs that build an initramfs.
import { KbmError } from '../../common/errors.js';
import { installHint } from '../../common/package.js';
import type { Command } from '../../volume/runner.js';
import type { Machine } from './machine.js';

export interface Generator {
  name: string;
  hook: string;
  /** Its settings: a file, and a folder of more with the names that it reads there. */
  settings: { file: string; folder: string; names: RegExp };
  /** Matches a setting that decides the image's network, and gives its name and value. */
  networkSetting: RegExp;
  /** The options with which a line of crypttab asks to be in the image. */
  earlyOptions: string[];
  /** It opens whatever these mount points lie on. */
  earlyMounts: RegExp;
  build(image: string, kernel: string): Command;
  /** Lists an image as `cpio --verbose` does. */
  list(image: string): Command;
  /** What any image needs to ask for a passphrase, and what kbm needs beside its usual files. See `lacks`. */
  needs: { prompt: string[]; kbm: string[] };
  /** How to have it add a driver. */
  addDriver(name: string): string;
}

export const INITRAMFS_TOOLS: Generator = {
  name: 'initramfs-tools',
  hook: '/usr/share/initramfs-tools/hooks/kbm',
  settings: {
    file: '/etc/initramfs-tools/initramfs.conf',
    folder: '/etc/initramfs-tools/conf.d',
    names: /^(?!.*\.dpkg-)[a-z0-9][\w.-]*$/i,
  },
  networkSetting: /^[ \t]*(?:export +)?(IP|DEVICE|VLAN)=("[^"]*"|'[^']*'|\S*)/gm,
  earlyOptions: ['initramfs'],
  earlyMounts: /^\/(usr)?$/,
  // update-initramfs runs the same, but replaces the image before it is checked or on the disk.
  build: (image, kernel) => ({ program: 'mkinitramfs', args: ['-o', image, kernel] }),
  list: (image) => ({ program: 'lsinitramfs', args: ['-l', image] }),
  needs: {
    prompt: ['sbin/cryptsetup', 'cryptsetup/askpass'],
    kbm: ['scripts/init-premount/kbm', 'bin/ipconfig or sbin/dhcpcd'],
  },
  addDriver: (name) => `Add the line ${name} to /etc/initramfs-tools/modules`,
};

export const DRACUT: Generator = {
  name: 'dracut',
  hook: '/usr/lib/dracut/modules.d/90kbm/module-setup.sh',
  settings: { file: '/etc/dracut.conf', folder: '/etc/dracut.conf.d', names: /\.conf$/ },
  networkSetting: /^[ \t]*(kernel_cmdline\+?)=("[^"]*"|'[^']*'|\S*)/gm,
  earlyOptions: ['force', 'x-initrd.attach'],
  earlyMounts: /^\/(etc|usr|(usr\/)?(s?bin|lib|lib64)|boot(\/efi|\/zipl)?)?$/,
  build: (image, kernel) => ({ program: 'dracut', args: ['--quiet', '--force', '--no-uefi', image, kernel] }),
  list: (image) => ({ program: 'lsinitrd', args: [image] }),
  needs: {
    prompt: ['systemd-cryptsetup or cryptroot-ask'],
    kbm: ['kbmd-initramfs.service', 'systemd-cryptsetup', 'sbin/NetworkManager or systemd-networkd'],
  },
  addDriver: (name) => `Add the line add_drivers+=" ${name} " to /etc/dracut.conf.d/kbm.conf`,
};

export const GENERATORS = [INITRAMFS_TOOLS, DRACUT];

/** The one that builds this machine's images. Both can be installed, and dracut may bring an update-initramfs too. */
export async function findGenerator(machine: Machine): Promise<Generator> {
  const updater = await machine.text('/usr/sbin/update-initramfs');
  if (updater.includes('mkinitramfs') && !updater.includes('dracut')) return INITRAMFS_TOOLS;
  if (machine.has('/usr/bin/dracut')) return DRACUT;
  throw new KbmError('NoGenerator', 'neither initramfs-tools nor dracut is installed', {
    hint: "kbm gets into an initramfs only through one of them. Install one, and run 'kbmadm initramfs update'.",
  });
}

export function requireHook(machine: Machine, { name, hook }: Generator): void {
  if (machine.has(hook)) return;
  const install = installHint(
    'kbm-node',
    'An installation from npm has no hooks: install the package kbm-node in its place.',
  );
  throw new KbmError('NoHook', `kbm's hook for ${name}, ${hook}, is not installed`, {
    hint: `${install} Then run 'kbmadm initramfs update'.`,
  });
}

/** The generator's network settings, as words of a kernel's command line. Both read their files as a shell does. */
export async function networkWords(machine: Machine, generator: Generator): Promise<string[]> {
  const { file, folder, names } = generator.settings;
  const more = (await machine.list(folder)).filter((name) => names.test(name));
  const values = new Map<string, string>();
  for (const path of [file, ...more.map((name) => `${folder}/${name}`)]) {
    const text = await machine.text(path).catch(() => '');
    for (const [, assigned = '', quoted = ''] of text.matchAll(generator.networkSetting)) {
      const name = assigned.replace('+', '');
      const before = name === assigned ? '' : (values.get(name) ?? '');
      values.set(name, before + quoted.replace(/^(["'])(.*)\1$/s, '$2'));
    }
  }
  return [...values].flatMap(([name, value]) => {
    if (name === 'kernel_cmdline') return value.match(/\S+/g) ?? [];
    return value ? `${name.toLowerCase()}=${value}` : [];
  });
}
