import { createHash } from 'node:crypto';
import { existsSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { ABOUT, COMMON, MAINTAINER, PACKAGES } from '../packages.js';
import { packageScript } from './scripts.js';
import { readText, run } from './tools.js';
import { gzip } from './tree.js';

const SCRIPTS = {
  postinst: 'case $1 in configure) after_install; after_all ;; esac',
  prerm: 'case $1 in remove) before_removal ;; esac',
  postrm: 'case $1 in remove) reload_units ;; purge) after_purge ;; esac',
};

function control(name, { version, release, architecture }, kilobytes) {
  const { summary, description, deb } = PACKAGES[name];
  const common = name === COMMON ? [] : [`${COMMON} (= ${version}-${release})`];
  const relations = { ...deb, Depends: [...common, ...(deb.Depends ?? [])] };
  const fields = {
    Package: name,
    Source: 'kbm',
    Version: `${version}-${release}`,
    Architecture: architecture.deb,
    Maintainer: MAINTAINER,
    'Installed-Size': kilobytes,
    ...Object.fromEntries(Object.entries(relations).map(([field, names]) => [field, names.join(', ')])),
    Section: 'admin',
    Priority: 'optional',
    Description: `${summary}\n${ABOUT}\n.\n${description}`.replaceAll('\n', '\n '),
  };
  return Object.entries(fields)
    .map(([field, value]) => `${field}: ${value}\n`)
    .join('');
}

const changeLog = ({ version, release, date }) => `kbm (${version}-${release}) stable; urgency=medium

  * Package kbm ${version}. The manual's page on installing says how to upgrade.

 -- ${MAINTAINER}  ${date.toUTCString().replace('GMT', '+0000')}
`;

export const deb = {
  zshCompletions: 'usr/share/zsh/vendor-completions',
  fileName: (name, { version, release, architecture }) =>
    `${name}_${version}-${release}_${architecture.deb}.deb`,

  describe(tree, name, build) {
    tree.write(`usr/share/doc/${name}/changelog.Debian.gz`, gzip(changeLog(build)));
    const overrides = ['all', name].map((file) => `packaging/lintian/${file}`).filter(existsSync);
    tree.write(`usr/share/lintian/overrides/${name}`, overrides.map(readText).join(''));
    const entries = tree.list();
    const files = entries.filter(({ stats }) => stats.isFile());
    const md5 = (path) =>
      createHash('md5')
        .update(readFileSync(join(tree.root, path)))
        .digest('hex');
    const kilobytes = entries.reduce(
      (sum, { stats }) => sum + (stats.isFile() ? Math.ceil(stats.size / 1024) : 1),
      0,
    );
    tree.write('DEBIAN/control', control(name, build, kilobytes));
    tree.write('DEBIAN/md5sums', files.map(({ path }) => `${md5(path)}  ${path}\n`).join(''));
    for (const [file, call] of Object.entries(SCRIPTS)) {
      const script = packageScript(name, 'deb', call);
      if (script) tree.write(`DEBIAN/${file}`, `#!/bin/sh\nset -e\n\n${script}`, 0o755);
    }
  },

  /** xz's higher levels take five times as long to save a tenth. */
  pack(tree, output) {
    run('dpkg-deb', ['--root-owner-group', '-Zxz', '-z1', '--build', tree.root, output]);
  },
};
