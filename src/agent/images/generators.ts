// What differs between the two programs that build an initramfs.
import type { Machine } from './machine.js';

export interface Generator {
  name: string;
  /** kbm's files for it. The first is the hook. */
  hooks: [string, ...string[]];
  /** Its settings: a file, and a folder of more with the names that it reads there. */
  settings: { file: string; folder: string; names: RegExp };
  /** Matches a setting that decides the image's network, and gives its name and value. */
  networkSetting: RegExp;
}

export const INITRAMFS_TOOLS: Generator = {
  name: 'initramfs-tools',
  hooks: [
    '/usr/share/initramfs-tools/hooks/kbm',
    '/usr/share/initramfs-tools/scripts/init-premount/kbm',
    '/usr/share/initramfs-tools/scripts/init-bottom/kbm',
  ],
  settings: {
    file: '/etc/initramfs-tools/initramfs.conf',
    folder: '/etc/initramfs-tools/conf.d',
    names: /^(?!.*\.dpkg-)[a-z0-9][\w.-]*$/i,
  },
  networkSetting: /^[ \t]*(?:export +)?(IP|DEVICE|VLAN)=("[^"]*"|'[^']*'|\S*)/gm,
};

export const DRACUT: Generator = {
  name: 'dracut',
  hooks: [
    '/usr/lib/dracut/modules.d/90kbm/module-setup.sh',
    '/usr/lib/dracut/modules.d/90kbm/kbmd-initramfs.service',
  ],
  settings: { file: '/etc/dracut.conf', folder: '/etc/dracut.conf.d', names: /\.conf$/ },
  networkSetting: /^[ \t]*(kernel_cmdline\+?)=("[^"]*"|'[^']*'|\S*)/gm,
};

export const GENERATORS = [INITRAMFS_TOOLS, DRACUT];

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
