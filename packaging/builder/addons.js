// Compiles the addons for the bundled Node. The compiler is called directly, which works alike for either architecture.
import { readdirSync } from 'node:fs';
import { basename, join, resolve } from 'node:path';
import { fetchNode } from './node.js';
import { cached, readJson, readText, run } from './tools.js';

const FLAGS = [
  ...['-O2', '-DNDEBUG', '-fPIC', '-pthread', '-D_FILE_OFFSET_BITS=64', '-DBUILDING_NODE_EXTENSION'],
  ...['-D_FORTIFY_SOURCE=2', '-fstack-protector-strong', '-fstack-clash-protection'],
];
const CXX_FLAGS = ['-std=gnu++20', '-fno-rtti', '-fno-exceptions', '-fno-strict-aliasing', '-w'];
const LINK_FLAGS = ['-shared', '-s', '-Wl,-z,relro,-z,now,-Bsymbolic'];

const SQLITE = 'node_modules/better-sqlite3';
const PCSC = 'node_modules/pcsclite';
const inCheckout = (...paths) => resolve(...paths);

/** `modules` are the npm packages whose code is compiled in. `steps` are compilers with their arguments. */
const ADDONS = {
  'native-shims/build/Release/shims.node': {
    modules: [],
    sources: ['native-shims/shims.c'],
    steps: (link) => [['gcc', inCheckout('native-shims/shims.c'), ...link]],
  },
  [`${PCSC}/build/Release/pcsclite.node`]: {
    modules: [PCSC, 'node_modules/nan'],
    steps: (link) => [
      // An empty library is enough to record the name of the system's, which we lack for the other architecture.
      ['gcc', '-shared', '-Wl,-soname,libpcsclite.so.1', '-xc', '/dev/null', '-o', 'libpcsclite.so'],
      [
        'g++',
        // It initialises its mutexes inside assert().
        '-UNDEBUG',
        ...[...CXX_FLAGS, '-I/usr/include/PCSC', `-I${inCheckout('node_modules/nan')}`],
        ...readdirSync(`${PCSC}/src`)
          .filter((file) => file.endsWith('.cpp'))
          .map((file) => inCheckout(PCSC, 'src', file)),
        ...[...link, '-Wl,--push-state,--no-as-needed', 'libpcsclite.so', '-Wl,--pop-state'],
      ],
    ],
  },
  [`${SQLITE}/build/Release/better_sqlite3.node`]: {
    modules: [SQLITE],
    steps: (link) => [
      [
        'gcc',
        ...['-c', '-std=c99', '-w', '-fvisibility=hidden', inCheckout(SQLITE, 'deps/sqlite3/sqlite3.c')],
        ...readText(`${SQLITE}/deps/defines.gypi`)
          .match(/(?<=')[A-Z][^']+/g)
          .map((define) => `-D${define}`),
      ],
      [
        'g++',
        ...[...CXX_FLAGS, `-I${inCheckout(SQLITE, 'deps/sqlite3')}`],
        ...[inCheckout(SQLITE, 'src/better_sqlite3.cpp'), 'sqlite3.o', ...link],
      ],
    ],
  },
};

export const ADDON_PATHS = Object.keys(ADDONS);
export const modulesInAddon = (path) => ADDONS[path]?.modules ?? [];

/** Takes the place from which the addon is loaded, and gives the compiled file. */
export function buildAddon(path, architecture) {
  const { modules, sources = [], steps } = ADDONS[path];
  const [node, name] = [fetchNode(architecture), basename(path, '.node')];
  const commands = steps([...LINK_FLAGS, '-o', 'addon.node']).map(([compiler, ...args]) => [
    `${architecture.triplet}-${compiler}`,
    [...FLAGS, `-DNODE_GYP_MODULE_NAME=${name}`, `-I${node.folder}/include/node`, ...args],
  ]);
  const inputs = [
    JSON.stringify(commands).replaceAll(process.cwd(), ''),
    ...modules.map((folder) => readJson(`${folder}/package.json`).version),
    ...sources.map(readText),
  ];
  const folder = cached(`${name}-${architecture.deb}`, inputs, (cwd) => {
    const noLocalPaths = `-ffile-prefix-map=${process.cwd()}=.`;
    for (const [compiler, args] of commands) run(compiler, [noLocalPaths, ...args], { cwd });
  });
  return join(folder, 'addon.node');
}
