import { readdirSync, renameSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { ABOUT, COMMON, MAINTAINER, PACKAGES } from '../packages.js';
import { packageScript } from './scripts.js';
import { run } from './tools.js';

/** $1 is the number of versions that will be left. %posttrans runs when all files of the old versions have gone. */
const SCRIPTS = {
  post: 'after_install',
  posttrans: 'after_all',
  preun: 'if [ "$1" = 0 ]; then before_removal; fi',
  postun: 'if [ "$1" = 0 ]; then after_purge; fi',
};

const SPEC = 'package.spec';

function fileLine({ path, stats }) {
  // Other folders belong to the system.
  if (stats.isDirectory()) return /kbm|pcscd/.test(path) ? `%dir "/${path}"` : [];
  if (/\/(copyright|bundled-licences\.gz)$/.test(path)) return `%license "/${path}"`;
  return `"/${path}"`;
}

function spec(tree, name, { version, release }) {
  const { summary, description, rpm = {} } = PACKAGES[name];
  const common = name === COMMON ? [] : [`${COMMON} = ${version}-${release}`];
  const relations = { ...rpm, Requires: [...common, ...(rpm.Requires ?? [])] };
  const lines = [
    // The files are final, and the addons are no libraries for others. rpm reads the needs of executables alone.
    '%global __os_install_post %{nil}',
    '%global debug_package %{nil}',
    '%global _build_id_links none',
    '%global __elf_exclude_flags %{nil}\n%undefine __elf_flags',
    '%global _binary_payload w1.xzdio',
    'AutoProv: no',
    `Name: ${name}\nVersion: ${version}\nRelease: ${release}`,
    `Summary: ${summary}\nLicense: MIT\nPackager: ${MAINTAINER}`,
    ...Object.entries(relations).flatMap(([field, names]) => names.map((other) => `${field}: ${other}`)),
    `%description\n${ABOUT}\n\n${description}`,
    ...Object.entries(SCRIPTS).flatMap(([section, call]) => {
      const script = packageScript(name, 'rpm', call);
      return script ? `%${section}\n${script.replaceAll('%', '%%')}` : [];
    }),
    '%files\n%defattr(-,root,root,-)',
    ...tree.list().flatMap(fileLine),
  ];
  return `${lines.join('\n')}\n`;
}

export const rpm = {
  zshCompletions: 'usr/share/zsh/site-functions',
  fileName: (name, { version, release, architecture }) =>
    `${name}-${version}-${release}.${architecture.rpm}.rpm`,

  describe(tree, name, build) {
    tree.write(SPEC, spec(tree, name, build));
  },

  pack(tree, output, { architecture }) {
    const top = resolve(`${tree.root}.rpmbuild`);
    renameSync(join(tree.root, SPEC), `${top}.spec`);
    const macros = [
      `_topdir ${top}`,
      `_dbpath ${top}/db`,
      '_buildhost kbm.invalid',
      'use_source_date_epoch_as_buildtime 1',
      'clamp_mtime_to_source_date_epoch 1',
    ];
    run('rpmbuild', [
      ...['-bb', '--quiet', '--target', `${architecture.rpm}-linux`, '--buildroot', resolve(tree.root)],
      ...macros.flatMap((macro) => ['--define', macro]),
      `${top}.spec`,
    ]);
    const folder = join(top, 'RPMS', architecture.rpm);
    run('mv', [join(folder, readdirSync(folder)[0]), output]);
  },
};
